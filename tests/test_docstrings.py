import doctest
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import kronmap as km

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
PUBLIC = {name: getattr(km, name) for name in km.__all__}
DOCUMENTED = [
    name for name, thing in PUBLIC.items() if Exception not in getattr(thing, "__mro__", ())
]


class ToRounding(doctest.OutputChecker):
    """Numbers need only agree to six digits, and spaces not at all."""

    def check_output(self, want, got, optionflags):
        words = ["".join(NUMBER.sub("#", text).split()) for text in (want, got)]
        wanted, found = (np.array(NUMBER.findall(text), float) for text in (want, got))
        return words[0] == words[1] and np.allclose(found, wanted, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", DOCUMENTED)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(ToRounding())
    with np.printoptions(legacy="1.25", precision=6, suppress=True):
        for example in doctest.DocTestFinder().find(PUBLIC[name], globs={"km": km, "np": np}):
            runner.run(example)
    plt.close("all")
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.parametrize("name", [n for n in DOCUMENTED if inspect.isfunction(PUBLIC[n])])
def test_each_public_function_describes_its_arguments_and_its_result(name):
    text = inspect.getdoc(PUBLIC[name])
    signature = inspect.signature(PUBLIC[name])
    described = re.findall(r"^    \**(\w+): ", text, re.M)
    assert set(signature.parameters) <= set(described)
    assert signature.return_annotation is None or "Returns:" in text
