"""Studies of public data sets between real processes, against their published figures and pandas."""

import json
import subprocess

import pandas as pd
import pytest
from processes import SDGMM, cli

from sdgmm._study.terms.writing import as_toml

pytestmark = pytest.mark.slow

HOSPITALS = ["budapest", "cleveland", "long_beach", "zurich"]
SHOWN = ["age", "sex", "chest_pain", "cholesterol", "max_rate"]
HEART = {
    "format": 2,
    "name": "heart",
    "analyst": "university",
    "variables": {
        "age": {"range": [18, 110]},
        "sex": {"levels": {"female": [0], "male": [1]}},
        "chest_pain": {"levels": [1, 2, 3, 4]},
        "cholesterol": {"missing": [0, -9]},
        "max_rate": {"missing": [-9]},
        "disease": {"levels": {"no": [0], "yes": [1, 2, 3, 4]}},
    },
    "models": {"main": {"family": "logistic", "formula": "disease ~ age + sex + chest_pain + max_rate"}},
}
RENAMED = {"columns": {"disease": "diagnosis"}}


def tried(folder, *words):
    # Up to five processes start at once, which on a busy machine takes longer than `cli` allows.
    command = [*SDGMM, "study", "try", *words, "-o", "results.json"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert "Model main" in done.stdout
    return json.loads(cli("study", "show", "results.json", "--json", cwd=folder).stdout)


def rehearsed(folder, document, owners, files):
    parties = {name: owner | {"worker": at < 2} for at, (name, owner) in enumerate(owners.items())}
    (folder / "study.toml").write_text(as_toml(document | {"parties": parties | {"university": {"worker": True}}}))
    return tried(folder, "study.toml", *(f"--data={name}={path}" for name, path in zip(owners, files, strict=True)))


def assert_heart(results, files, shown):
    model = results["models"]["main"]
    assert (model["observations"], round(model["deviance"], 4)) == (865, 797.8623)
    assert (model["coefficients"]["sex[T.male]"], model["stderr"]["sex[T.male]"]) == pytest.approx(
        (1.417412, 0.219865), abs=2e-5
    )
    pooled = pd.concat(map(pd.read_csv, files))[[*shown, "diagnosis"]]
    pooled = pooled[(pooled.max_rate != -9) & (pooled.get("cholesterol", 1) > 0)]
    for label, group in pooled.groupby((pooled.diagnosis > 0).map({False: "no", True: "yes"}).to_numpy()):
        found = results["tables"]["baseline"]["groups"][label]
        assert found["observations"] == len(group)
        assert found["variables"]["sex"]["counts"] == {"female": sum(group.sex == 0), "male": sum(group.sex == 1)}
        assert found["variables"]["chest_pain"]["counts"] == {
            str(at): sum(group.chest_pain == at) for at in range(1, 5)
        }
        for name in set(shown) - {"sex", "chest_pain"}:
            ours = found["variables"][name]
            assert (ours["mean"], ours["sd"]) == pytest.approx((group[name].mean(), group[name].std()), rel=1e-12)


@pytest.fixture
def hospitals(reference):
    return [(reference / "studies" / f"heart_{name}.csv").resolve() for name in HOSPITALS]


def test_four_hospitals_with_their_files_untouched(tmp_path, hospitals):
    document = HEART | {"split": "observations", "tables": {"baseline": {"variables": SHOWN, "by": "disease"}}}
    owners = dict.fromkeys(HOSPITALS, {"variables": [*SHOWN, "disease"]} | RENAMED)
    assert_heart(rehearsed(tmp_path, document, owners, hospitals), hospitals, SHOWN)


def test_the_pooled_hospitals_split_between_two_owners(tmp_path, hospitals):
    pooled = pd.concat(map(pd.read_csv, hospitals), ignore_index=True).rename_axis("patient")
    pooled[["age", "sex", "diagnosis"]].to_csv(tmp_path / "registry.csv")
    pooled[["chest_pain", "max_rate"]][::-1].to_csv(tmp_path / "clinic.csv")
    shown = [name for name in SHOWN if name != "cholesterol"]
    document = HEART | {"split": "variables", "key": "patient"}
    document["variables"] = {name: entry for name, entry in HEART["variables"].items() if name != "cholesterol"}
    document["tables"] = {"baseline": {"variables": shown, "by": "disease"}}
    owners = {"registry": {"variables": ["age", "sex", "disease"]} | RENAMED, "clinic": {"variables": shown[2:]}}
    assert_heart(rehearsed(tmp_path, document, owners, ["registry.csv", "clinic.csv"]), hospitals, shown)


def dealt(path, folder, sites):
    """Write row i of a file to site i mod `sites`, and return the new files."""
    header, *rows = path.read_text().splitlines()
    for site in range(sites):
        (folder / f"site{site}.csv").write_text("\n".join([header, *rows[site::sites]]))
    return [f"site{site}.csv" for site in range(sites)]


def test_insurance_charges_with_text_columns(tmp_path, reference):
    files = dealt(reference / "studies" / "insurance.csv", tmp_path, 2)
    results = tried(tmp_path, *files, "--formula", "charges ~ age + sex + bmi + children + smoker + region")
    assert round(results["models"]["main"]["coefficients"]["smoker[T.yes]"], 4) == 23848.5345


def test_rossis_cox_model_at_three_sites(tmp_path, reference):
    files = dealt(reference / "studies" / "rossi.csv", tmp_path, 3)
    results = tried(tmp_path, *files, "--formula", "Surv(week, arrest) ~ fin + age + prio", "--family", "cox")
    model = results["models"]["main"]
    assert (model["coefficients"]["fin"], model["stderr"]["fin"]) == pytest.approx((-0.338459, 0.190348), abs=1e-6)
