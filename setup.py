"""The C extensions. Without a compiler the NumPy paths give the same results, unless SDGMM_REQUIRE_C=1 forbids that."""

import os
from glob import glob

from setuptools import Extension, setup

EXTENSIONS = {"sdgmm.common.algebra._bytes": "common/algebra/c", "sdgmm.worker.kernels._rank_k": "worker/kernels/c"}

setup(
    ext_modules=[
        Extension(
            name,
            sorted(glob(f"{folder}/*.c")),
            include_dirs=["common/c"],
            depends=sorted(glob(f"{folder}/*.h") + glob("common/c/*.h")),
            extra_compile_args=["-O3", "-fvisibility=hidden", "-fno-math-errno", "-fno-trapping-math"],
            libraries=["m"],
            optional=os.environ.get("SDGMM_REQUIRE_C") != "1",
            py_limited_api=True,
        )
        for name, folder in EXTENSIONS.items()
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
