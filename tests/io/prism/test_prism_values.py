import json
import math
import re

import numpy as np
import pytest
import scipy.linalg
from cases import tandem

import kronmap as km

MIXED = """
ctmc
const int N; const double slow = 1/4; const bool on = true; const M = N - 1;
global g : [0..2] init 1;
formula load = a + b;
formula room = a < N;
label "busy" = load >= N;
module A
  a : [0..N]; up : bool init on;
  [] room & up -> 1 + slow * b : (a'=a+1) + 0.5 : (up'=false);
  [] !up -> pow(2, g) : (up'=true) & (g'=mod(g + 1, 3));
  [go] a > 0 -> min(a, 2) : (a'=a-1);
  [go] a = N -> 0.3 : (a'=floor(a / 2));
endmodule
module B = A [a=b, b=a, up=lit, go=leave] endmodule
module C
  c : [-1..1] init 0;
  [go] c < 1 -> 2 : (c'=c+1) + (c = 0 ? 1 : log(8, 2)) : true;
  [leave] (c > -1 => lit) -> (c'=max(c - 1, -1));
  [] (c = 1) = up -> ceil(0.2) / 3 : (c'=0);
endmodule
rewards "r" a > 0 : a / 2; up : 1; [go] b < M : 3 + c; [] lit : 0.25; endrewards
"""
PROPERTIES = [
    'S=? [ "busy" ]',
    'P=? [ F<=0.7 "busy" ]',
    'P=? [ up U "busy" ]',
    'P=? [ up U<=2 "busy" ]',
    "P=? [ g>0 U[0.3,1.5] a=2 ]",
    "P=? [ lit U>=0.4 b=1 ]",
    "P=? [ F[1,1] c=1 ]",
    "P=? [ X a=1 ]",
    'R{"r"}=? [ S ]',
    'R{"r"}=? [ C<=3 ]',
    'R{"r"}=? [ I=1.5 ]',
    'R{"r"}=? [ F a=N & !lit ]',
]
QUEUE = """ctmc const int N; const double r;
module q n : [0..N]; [] n<N -> r : (n'=n+1); [] n>0 -> 1 : (n'=n-1); endmodule
rewards true : 1; endrewards"""


@pytest.fixture
def model(tmp_path):
    def run(text, method=None, **constants):
        (tmp_path / "m.prism").write_text(text)
        return km.read_prism(tmp_path / "m.prism", constants, method=method)

    return run


@pytest.fixture(params=[None, "bicgstab"])
def method(request):
    return request.param


@pytest.mark.slow
def test_the_published_counts_and_values_are_reproduced(data, method):
    folder = data.parent / "prism"
    cases = [json.loads(line) for line in (folder / "reference.jsonl").read_text().splitlines()]
    checked = 0
    for case in (case for case in cases if case["states"] < 60_000):
        found = km.read_prism(folder / case["file"], case["constants"], method=method)
        assert found.order == case["states"]
        lines = (folder / f"{case['file'].split('.')[0]}.props").read_text().splitlines()
        for name, value in case["results"].items():
            (text,) = (line for line in lines if line.startswith(f'"{name}"'))
            assert found.check(text) == pytest.approx(value, rel=1e-6)
            checked += 1
    assert checked >= 20


def test_every_construct_means_what_it_does_to_storm(model, tmp_path, method):
    stormpy = pytest.importorskip("stormpy", reason="stormpy is not installed")
    ours = model(MIXED, method, N=3)
    program = stormpy.parse_prism_program(str(tmp_path / "m.prism"), prism_compatibility=True)
    program, _ = stormpy.instantiate_constants(program, "N=3")
    formulas = stormpy.parse_properties(";".join(PROPERTIES), program)
    chain = stormpy.build_model(program, formulas)
    assert ours.order == chain.nr_states
    for text, formula in zip(PROPERTIES, formulas, strict=True):
        found = stormpy.model_checking(chain, formula, environment=stormpy.Environment())
        value = found.get_value(chain.initial_states[0])
        assert ours.check(text) == pytest.approx(value, rel=3e-6), text


def test_always_is_the_opposite_of_eventually_not(model):
    found = model(MIXED, N=2)
    for bound in ("<=1.5", "[0.5,1]", ">=2", ""):
        never = 1 - found.check(f'P=? [ F{bound} "busy" ]')
        assert found.check(f'P=? [ G{bound} !"busy" ]') == pytest.approx(never, abs=1e-9)
    assert found.check('P>=0.99 [ F "busy" ]') is True


def test_rare_events_keep_their_digits(model):
    queue = model(QUEUE, N=40, r=0.1)
    assert queue.check("S=? [ n=N ]") == pytest.approx(0.9e-40, rel=1e-6)
    passage = sum((10.0 ** (k + 1) - 1) / 0.9 for k in range(40))
    assert queue.check("R=? [ F n=N ]") == pytest.approx(passage, rel=1e-6)
    rising = model(QUEUE.replace("n>0", "false"), N=40, r=1)
    tail = sum(math.exp(-1) / math.factorial(k) for k in range(40, 70))
    assert rising.check("P=? [ F<=1 n=N ]") == pytest.approx(tail, rel=1e-6)


def test_a_long_narrow_chain_is_exact(model):
    assert model(QUEUE, N=10**5, r=1).check("S=? [ n<10 ]") == pytest.approx(10 / (10**5 + 1))


def test_a_transient_value_is_that_of_the_matrix_exponential(model):
    Q = np.diag([0.8] * 6, 1) + np.diag([1.0] * 6, -1)
    expected = scipy.linalg.expm(2.5 * (Q - np.diag(Q.sum(axis=1))))[0, 3]
    assert model(QUEUE, N=6, r=0.8).check("P=? [ F=2.5 n=3 ]") == pytest.approx(expected, rel=1e-9)


def test_several_ends_are_weighted_and_a_reward_may_be_infinite(model, method):
    fork = model(
        """ctmc module m s : [0..3];
        [] s=0 -> 1 : (s'=1) + 3 : (s'=2); [] s=2 -> 1 : (s'=3); [] s=3 -> 2 : (s'=2); endmodule
        rewards true : 1; endrewards""",
        method,
    )
    assert fork.check("S=? [ s=3 ]") == pytest.approx(0.25)
    assert fork.check('P=? [ F "deadlock" ]') == pytest.approx(0.25)
    assert fork.check("R=? [ F s=3 ]") == math.inf


def test_two_wells_of_a_large_chain_get_their_true_shares(model):
    found = model("""ctmc
        module w side : [0..1]; [] side=0 -> 1e-12 : (side'=1); [] side=1 -> 3e-12 : (side'=0);
        endmodule
        module a x : [0..26]; [] x<26 -> 1 : (x'=x+1); [] x>0 -> 1.1 : (x'=x-1); endmodule
        module b = a [x=y] endmodule module c = a [x=z] endmodule""")
    assert found.check("S=? [ side=1 ]") == pytest.approx(0.25, rel=1e-6)


def test_wide_states_and_many_different_rates_are_kept_apart(model):
    wide = "".join(f"w{k} : [0..1000000] init {k};" for k in range(8))
    found = model(f"""ctmc module m {wide} n : [0..70000];
        [] n<70000 -> 1 + n : (n'=n+1) & (w0'=n+1); endmodule rewards true : w7; endrewards""")
    assert found.check("R=? [ F w0=70000 ]") == pytest.approx(7 * (1 / np.arange(1, 70001)).sum())


def test_bounds_of_0_and_1_are_decided_on_the_graph(model):
    split = model("""ctmc module m x : [0..3];
        [] x=0 -> 0.3:(x'=1) + 0.3:(x'=2) + 0.7:(x'=3); endmodule""")
    assert split.check("P>=1 [F x>0]") is True
    assert split.check("S>=1 [x>0]") is True
    assert split.check("P>0 [F<=1e-300 x=3]") is True
    assert split.check("P>=1 [F<=1e9 x>0]") is False
    rare = model("""ctmc module m x : [0..61];
        [] x<60 -> 1:(x'=x+1) + 1:(x'=61); endmodule label "ok" = x!=60;""")
    assert rare.check('P>=1 [G "ok"]') is False
    assert rare.check('P<=0 [F !"ok"]') is False


def test_the_grammar_is_that_of_prisms_parser(model):
    found = model("""ctmc rate r = 2; prob p = 0.5; const int a = 2^3^2;
        const bool b = false=>false=>false;
        module m x : int; [] x=0 & b -> min(r, p) * a : (x'=1); endmodule
        module n = m [x=y, min=max] endmodule""")
    assert found.check("P=? [(X x=1)]") == pytest.approx(0.2)
    assert found.check("Pmax=? [F<=0.001 y=1]") == pytest.approx(-math.expm1(-1.024))


def test_a_reward_counts_only_where_its_action_can_happen(model):
    found = model("""ctmc module m x : [0..1]; [] x=0 -> 1:(x'=1); [s] x=1 -> 3:(x'=0); endmodule
        rewards [s] true : 1/x; endrewards""")
    assert found.check("R=? [S]") == pytest.approx(0.75)


def test_a_constant_may_be_a_fraction(model, command):
    model("ctmc const double T; module m x : [0..1]; [] x=0 -> 3:(x'=1); endmodule", T=1)
    found = command("solve m.prism --const T=1/3 --property 'P=? [F<=T x=1]' --json")
    assert [*found["results"].values()] == pytest.approx([1 - math.exp(-1)])


def test_our_own_export_reads_back(tmp_path):
    chain = tandem(3, 4)
    km.export(chain, tmp_path / "m.prism")
    again = km.read_prism(tmp_path / "m.prism")
    assert again.order == 64
    variable = re.search(r"(\w+) : \[0", (tmp_path / "m.prism").read_text())[1]
    assert again.check(f"S=? [ {variable}=0 ]") == pytest.approx(chain.marginal(0)[0])
