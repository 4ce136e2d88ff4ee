import contextlib
import json
import pickle
import re

import numpy as np
import pytest
from cases import ARRIVALS, COUPLINGS, ROOT, SERVICE, coupled, tandem
from hypothesis import given, settings
from hypothesis import strategies as st

import kronmap as km
from kronmap.models.description import describe

FIXTURES = ROOT / "tests" / "fixtures" / "version-1"


def models():
    rng, column = np.random.default_rng(0), km.Branches([0, 1], [np.inf] * 2, labels=["a", "=b"])
    mixed = km.Branches([0, 2, 5], [np.inf, 3, np.inf], resolution=1, whole=True)
    return {kind: coupled(kind, rng)[0] for kind in COUPLINGS} | {
        "branches": km.MDMAP(
            [mixed, column],
            km.Regimes([[1]], [[[0.25, 0.25, 0.5]], [[0.5, 0.5]]]),
            names=["gap", "who"],
        ),
        "ph": SERVICE.marginal(),
        "hyper-erlang": km.PH.erlang(3),
        "mixture": mixed.distribution([0.25, 0.25, 0.5]),
        "me": SERVICE.marginal().similar([[2, -1], [0, 1]]),
        "map": ARRIVALS,
        "rap": SERVICE.similar([[2, -1], [0, 1]]),
        "superposition": km.superpose(ARRIVALS, SERVICE),
        "batch": km.BatchMAP([[-3]], [[[1]], [[2]]]),
        "marked": km.MarkedMAP([[-3]], {"a": [[1]], "b": [[2]]}),
        "component": km.Component.queue(2, "a", "b"),
        "composition": km.compose(
            [tandem(2, 3).hide("t1"), km.Component.queue(1, "t2", "out")], sync=["t2"]
        ),
    }


def figures(model):
    if isinstance(model, km.Component | km.Composition):
        return km.compose([model]).generator.to_dense().ravel()
    return np.nan_to_num(
        np.concatenate(
            [
                np.ravel(v)
                for k, v in describe(model).items()
                if k in ("mean", "p99", "R0", "R1", "rate")
            ]
        )
    )


@pytest.mark.parametrize(("name", "model"), models().items())
def test_files_of_version_1_and_new_ones_open_whole(name, model, tmp_path):
    km.save(model, tmp_path / "m.json.gz")
    for twin in (
        km.load(FIXTURES / f"{name}.json"),
        km.load(tmp_path / "m.json.gz"),
        pickle.loads(pickle.dumps(model)),
    ):
        assert type(twin) is type(model)
        assert figures(twin) == pytest.approx(figures(model), abs=1e-12)


def holds(new, old):
    """Tell whether all that an old file says stands in a new one. Types may have other names."""
    if isinstance(old, dict):
        return all(holds(new[key], old[key]) for key in old.keys() - {"type", "version"})
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.parent.glob("version-*/*.json")), ids=lambda path: str(path)[-24:]
)
def test_a_stored_file_loses_nothing_when_it_is_saved_again(path, tmp_path):
    km.save(km.load(path), tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert again["version"] == 3
    assert holds(again, json.loads(path.read_text()))


def test_rates_of_version_2_that_depend_on_the_state_still_count():
    model = km.load(FIXTURES.parent / "version-2" / "depends.json")
    assert model.throughput("out") == pytest.approx(0.8)  # M/M/2/2 at a load of 1, by Erlang B.


def test_a_file_of_version_3_knows_its_units_and_its_zone():
    model = km.load(FIXTURES.parent / "version-3" / "units.json")
    assert (model.units, model.resolution) == ({"gap": "s", "stay": "min"}, 60)
    assert model.clock.zone == "Europe/Paris"


@settings(max_examples=400)
@given(
    st.sampled_from(sorted(models())),
    st.integers(0, 10**6),
    st.sampled_from(
        ["", "-1", "0", "3", "1e308", "null", "[]", "[[]]", '"x"', "99999999999", "{}"]
    ),
)
def test_a_damaged_file_gives_a_model_or_our_error(tmp_path, name, place, junk):
    parts = re.split(r'("[^"]*"|[-\d.e]+|\[[^\[\]]*\])', (FIXTURES / f"{name}.json").read_text())
    parts[place % (len(parts) // 2) * 2 + 1] = junk
    (tmp_path / "m.json").write_text("".join(parts))
    with contextlib.suppress(km.KronmapError), np.errstate(all="ignore"):
        assert hasattr(km.load(tmp_path / "m.json"), "__repr__")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[" * 10**5, "nesting"),
        ('{"format":"kronmap","version":9,"model":{}}', "newer"),
        ('{"format":', "damaged"),
        ("", "empty"),
    ],
)
def test_bad_files_are_named(tmp_path, text, words):
    (tmp_path / "m.json").write_text(text)
    with pytest.raises(km.KronmapError, match=f"m.json.*{words}"):
        km.load(tmp_path / "m.json")


@pytest.mark.parametrize("suffix", ["mat", "R"])
@pytest.mark.parametrize("name", ["map", "rap", "ph", "me", "batch", "marked", "superposition"])
def test_other_tools_formats_round_trip(tmp_path, name, suffix):
    km.export(models()[name], tmp_path / f"m.{suffix}")
    assert figures(km.import_model(tmp_path / f"m.{suffix}")) == pytest.approx(
        figures(models()[name])
    )


def test_a_file_of_version_3_holds_a_grid_a_shift_and_a_cycle_in_rows():
    model = km.load(FIXTURES.parent / "version-3" / "series.json")
    assert (model.shifts, model.coupling.shares()) == ({"degrees": -20}, pytest.approx([0.25] * 4))
    assert [model.at(row).mean()[0] for row in (0, 1)] == pytest.approx([-10, 10])


def test_a_file_of_version_3_knows_its_levels_and_its_bands():
    model = km.load(FIXTURES.parent / "version-3" / "levels.json")
    assert model.clock.rate("1970-01-06T15:00") == pytest.approx(1.5 * 0.5)
    assert model.at("2030-01-01T03:00").marginal("work").mean() == pytest.approx(9)


def test_files_of_version_3_hold_discrete_models_and_studies():
    tries, bursts, marked, plant = (
        km.load(FIXTURES.parent / "version-3" / f"{name}.json")
        for name in ("dph", "dmap", "marked-rap", "study")
    )
    assert (tries.mean(), bursts.rate(), marked.rate("read")) == pytest.approx((4, 0.425, 0.375))
    assert plant.throughput("come") == pytest.approx(2)
    assert plant.throughput("right") == pytest.approx(3 * plant.throughput("left"))
    assert plant.marginal("router")[1] == 0
