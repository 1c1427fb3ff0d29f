"""Build the C code again, with sanitizers and with the kernels' AVX-512 emulated, and run its tests on that."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from sdgmm.common import native

ROOT = Path(__file__).parents[2]
RUNNER = """
import importlib.util, sys
import pytest, sdgmm.common.algebra, sdgmm.worker.kernels
for package, name in ((sdgmm.common.algebra, "_bytes"), (sdgmm.worker.kernels, "_rank_k")):
    spec = importlib.util.spec_from_file_location(f"{package.__name__}.{name}", f"{sys.argv[1]}/{name}.so")
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    setattr(package, name, module)
assert module.kernels() == ["avx512-vnni", "avx-vnni", "avx512-bw", "avx2"]
chosen = ["-k", "not numpy", "tests/worker/test_kernels.py"]
sys.exit(pytest.main(["-q", "-s", "-p", "no:cacheprovider", *chosen]))
"""


@pytest.mark.slow
@pytest.mark.skipif(not (native.BYTES and shutil.which("gcc")), reason="needs GCC and a processor with AVX2")
def test_the_c_code_passes_under_sanitizers(tmp_path):
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    if not Path(runtime).is_file():
        pytest.skip("GCC has no AddressSanitizer here")
    flags = [
        "-O1",
        "-g",
        "-Wall",
        "-Werror",
        "-shared",
        "-fPIC",
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover",
    ]
    flags += [f"-I{sysconfig.get_path('include')}", "-Icommon/c"]
    emulated = ["-include", "tests/support/emulated_avx512.h"]
    for name, folder, more in (("_bytes", "common/algebra/c", []), ("_rank_k", "worker/kernels/c", emulated)):
        sources = sorted((ROOT / folder).glob("*.c"))
        command = ["gcc", *flags, *more, "-Wno-unused-function", *sources, "-o", tmp_path / f"{name}.so"]
        subprocess.run(command, check=True, cwd=ROOT)
    # NumPy throws C++ exceptions, so the sanitizer has to find libstdc++ as it starts.
    preload = f"{runtime} libstdc++.so.6"
    environment = {**os.environ, "LD_PRELOAD": preload, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
    done = subprocess.run(
        [sys.executable, "-c", RUNNER, tmp_path], env=environment, cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert "skipped" not in done.stdout


@pytest.mark.skipif(
    not (shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64")),
    reason="needs gcc-aarch64-linux-gnu and qemu-user",
)
def test_the_arm_code_under_emulation(tmp_path):
    folders = ["common/c", "common/algebra/c", "worker/kernels/c"]
    sources = [path for folder in folders for path in (ROOT / folder).glob("*.c") if path.name != "module.c"]
    flags = ["-O3", "-fno-math-errno", "-fno-trapping-math", "-Wall", "-Werror", *(f"-I{each}" for each in folders)]
    compiler = ["aarch64-linux-gnu-gcc", *flags]
    harness = ["tests/worker/arm_harness.c", "-static", "-lm", "-o", tmp_path / "harness"]
    subprocess.run([*compiler, *sources, *harness], cwd=ROOT, check=True)
    for processor, printed in (("neoverse-n1", "neon-dot\nloops\n"), ("cortex-a53", "loops\n")):
        done = subprocess.run(["qemu-aarch64", "-cpu", processor, tmp_path / "harness"], capture_output=True, text=True)
        assert (done.returncode, done.stdout) == (0, printed)
