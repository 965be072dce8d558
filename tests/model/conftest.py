import numpy as np
import pandas as pd
import pytest

from coded_runtime import Model, Simulator, load_model, solve_lasso
from coded_runtime.io.problems import ReadOptions, read_regression


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def fit():
    """Fit files in this process, and return the model as its file gives it back."""

    def run(*paths, target=None, alpha=0.01, **options):
        data = read_regression(*paths, target=target, options=ReadOptions(**options))
        settings = {"intercept": True, "cluster": Simulator(2), "tol": 1e-13}
        result = solve_lasso(data.features, data.target, alpha=alpha, **settings)
        Model.of(result, data).save("m.json")
        return load_model("m.json")

    return run


@pytest.fixture
def survey():
    """Numbers, categories, codes and pairs of values, most of them with gaps."""
    rng, rows = np.random.default_rng(0), 240
    frame = pd.DataFrame(
        {
            "age": rng.normal(40, 10, rows),
            "dose": rng.gamma(2, size=rows),
            "site": rng.choice(["north", "south", "east", "west"], rows),
            "zone": rng.choice([2, 10, 31], rows),
            "sex": rng.choice(["female", "male"], rows),
            "smokes": rng.choice(["no", "yes"], rows),
        },
        index=pd.Index([f"p{row}" for row in range(rows)], name="person"),
    )
    frame["y"] = (
        0.1 * frame.age
        - frame.dose
        + frame.site.map({"north": 2, "south": -1, "east": 0, "west": 4})
        + 3 * (frame.zone == 10)
        + (frame.sex == "male")
        - 2 * (frame.smokes == "yes")
        + rng.normal(size=rows)
    )
    for name in ("age", "site", "sex", "smokes"):
        frame.loc[rng.random(rows) < 0.1, name] = np.nan
    return frame
