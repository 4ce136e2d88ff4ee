"""PRISM's own test cases, and the benchmark set's values for chains in discrete time."""

import json
import math
import re
from fractions import Fraction

import pytest

import kronmap as km

CASE = re.compile(r"((?:^\s*// RESULT.*\n)+)(?:\s*//.*\n|\s*\n)*(.*)", re.M)
RESULT = re.compile(r"RESULT(?: \((.*?)\))?: *(.*\S)")
WORDS = {"true": True, "false": False, "Infinity": math.inf}


def recorded(folder):
    """Yield the model, the constants, the property with its file's definitions, and the result."""
    for path in sorted(folder.rglob("*.props")):
        text = path.read_text()
        model = path.with_name(re.match(r".*?\.(pm|sm|prism)", path.name)[0])
        definitions = "\n".join(re.findall(r"^(?:const|label|formula) [^;]*;", text, re.M))
        for results, query in CASE.findall(text):
            for given, result in RESULT.findall(results):
                pairs = (item.split("=") for item in given.split(",") if item)
                constants = {name: json.loads(value) for name, value in pairs}
                yield model, constants, f"{definitions}\n{query}", result


def test_every_case_that_needs_no_ltl_gives_its_recorded_result(data):
    answered = 0
    for path, constants, query, result in recorded(data.parent / "prism" / "tests"):
        try:
            found = km.read_prism(path, constants).check(query)
        except km.InvalidModelError as error:
            may_need_ltl = re.search("ltl|cosafe", str(path)) or "rewards" in path.name
            assert result.startswith("Error") or (may_need_ltl and "LTL" in str(error)), query
            continue
        assert not result.startswith("Error"), query
        expected = WORDS[result] if result in WORDS else sum(map(Fraction, result.split("+")))
        assert float(found) == pytest.approx(float(expected), rel=2e-5, abs=1e-12), (
            path.name,
            query,
        )
        answered += 1
    assert answered > 330


@pytest.mark.slow
def test_the_published_values_of_discrete_models_are_reproduced(data):
    folder = data.parent / "prism"
    cases = map(json.loads, (folder / "reference-dtmc.jsonl").read_text().splitlines())
    largest = {"brp": 64, "crowds": 10, "herman": 0, "nand": 20}
    checked = 0
    for case in cases:
        name = case["file"].split(".")[0]
        if max(case["constants"].values(), default=0) <= largest[name]:
            found = km.read_prism(folder / case["file"], case["constants"])
            values = found.check_file(folder / f"{name}.props")
            assert values == pytest.approx(case["results"], rel=1e-7, abs=0)
            checked += 1
    assert checked > 20
