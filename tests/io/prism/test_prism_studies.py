"""Blocks of factors, tensor trains, derivatives and ranges, and the operators on all states."""

import numpy as np
import polars as pl
import pytest

import kronmap as km
from kronmap.compose.guarded import halves, states

LINE = """{kind} const int N; const double a = 0.3; const double b = 2 * a; const double c = 0.45;
module first x : [0..N]; w : [0..3];
  [in] x < N -> {a} (x'=x+1); [pass] x > 0 -> {b} (x'=x-1);
  [] y < N -> a : (w'=mod(w + 1, 4)) + 1 - a : true; endmodule
module second y : [0..N]; v : [0..N];
  [pass] y + v < N -> (y'=y+1); [] y > 0 -> c : (y'=y-1) & (v'=v+1) + 1 - c : (y'=y-1);
  [out] v > 0 -> (v'=v-1); endmodule
rewards "cost" true : a * x + y; [out] true : c; endrewards"""
CTMC = LINE.format(kind="ctmc", a="a :", b="b :")
DTMC = LINE.format(kind="dtmc", a="", b="")
FIGURES = [
    "S=? [ x>1 & v=0 ]",
    'R{"cost"}=? [ S ]',
    'R{"cost"}=? [ C<=6 ]',
    'R{"cost"}=? [ I=5 ]',
    'R{"cost"}=? [ F v=2 ]',
    "P=? [ x<3 U v=2 ]",
    "P=? [ x<3 U[2,9] v=1 ]",
    "P=? [ x<2 W v=1 ]",
    "P=? [ G<=7 y<2 ]",
]
FROM_ALL = [f"filter(avg, {text}, x>0)" for text in [*FIGURES, "P=? [ X y=1 ]"]]
FROM_ALL += ["S=? [ P>0.3 [ F<=3 v=1 ] ]", 'filter(count, P>=1 [ x<3 U y>0 ] | "deadlock")']


@pytest.fixture
def model(tmp_path):
    def run(text, **constants):
        (tmp_path / "m.prism").write_text(text)
        return km.read_prism(tmp_path / "m.prism", constants)

    return run


@pytest.fixture
def in_blocks(monkeypatch):
    def force():
        monkeypatch.setattr(states, "_LISTED_MOVES", 1)
        for name in "_SHORTEST_ROW", "_LEAST_SAVING", "_SHALLOW":
            monkeypatch.setattr(halves, name, 0)

    return force


def test_blocks_give_what_the_list_gives(model, in_blocks):
    listed = model(CTMC, N=6)
    expected = [listed.check(text) for text in (*FIGURES, *FROM_ALL)]
    slopes = listed.sensitivity(FIGURES[2])
    in_blocks()
    blocks = model(CTMC, N=6)
    assert "blocks of products" in blocks.explain()
    assert blocks.order == listed.order
    assert [blocks.check(text) for text in (*FIGURES, *FROM_ALL)] == pytest.approx(
        expected, rel=1e-7
    )
    assert blocks.sensitivity(FIGURES[2]) == pytest.approx(slopes)


@pytest.mark.parametrize("text", [CTMC, DTMC], ids=["ctmc", "dtmc"])
def test_all_states_have_the_values_that_storm_gives(model, tmp_path, text):
    stormpy = pytest.importorskip("stormpy", reason="stormpy is not installed")
    ours = model(text, N=3)
    program = stormpy.parse_prism_program(str(tmp_path / "m.prism"), prism_compatibility=True)
    program, _ = stormpy.instantiate_constants(program, "N=3")
    everything = stormpy.parse_properties(
        "S=? [ x=0 ]", program
    )  # So that no state ends the search.
    for own in (own for own in FIGURES if " W " not in own and "G" not in own):
        (formula,) = stormpy.parse_properties(own, program)
        chain = stormpy.build_model(program, [formula, *everything])
        found = stormpy.model_checking(chain, formula, environment=stormpy.Environment())
        values = [found.get_value(k) for k in range(chain.nr_states)]
        assert ours.check(own) == pytest.approx(values[chain.initial_states[0]], rel=1e-5), own
        assert ours.check(f"filter(sum, {own})") == pytest.approx(sum(values), rel=1e-5), own


@pytest.mark.parametrize("text", [CTMC, DTMC], ids=["ctmc", "dtmc"])
@pytest.mark.parametrize("figure", FIGURES)
def test_derivatives_are_those_of_central_differences(model, text, figure):
    found = model(text, N=3).sensitivity(figure)
    assert found.keys() >= {"a", "c"}
    for name, value in ("a", 0.3), ("c", 0.45):
        high, low = (
            model(text.replace(f"{name} = {value}", f"{name} = {value + step}"), N=3).check(figure)
            for step in (1e-5, -1e-5)
        )
        assert found[name] == pytest.approx((high - low) / 2e-5, rel=1e-6, abs=1e-8)


def test_modules_that_all_move_at_once_stay_in_factors(model):
    step = "[s] x0=x10 -> 0.5 : (x0'=0) + 0.5 : (x0'=1); [s] x0!=x10 -> (x0'=x10);"
    copies = "".join(f"module p{k} = p0 [x0=x{k}, x10=x{k - 1}] endmodule " for k in range(1, 11))
    tokens = "+".join(f"(x{k}=x{(k + 1) % 11} ? 1 : 0)" for k in range(11))
    text = f"dtmc module p0 x0 : [0..1]; {step} endmodule {copies} init true endinit"
    ring = model(f"{text} rewards true : 1; endrewards")
    # McIver and Morgan (2005): three tokens that lie a, b and c apart take 4 a b c / N steps.
    assert ring.check(f"R=? [ F {tokens} = 1 ]") == pytest.approx((0, 4 * 4 * 4 * 3 / 11))


@pytest.mark.slow
def test_a_train_holds_more_states_than_an_array_could(model):
    stage = """module q1 n1 : [0..9];
        [t1] true -> (n1'=min(n1+1, 9)); [t2] n1>0 -> (n1'=n1-1); endmodule"""
    copies = "".join(
        f"module q{k} = q1 [n1=n{k}, t1=t{k}, t2=t{k + 1}] endmodule " for k in range(2, 13)
    )
    source = "module source [t1] true -> 0.8 : true; endmodule"
    total = "+".join(f"n{k}" for k in range(1, 13))
    line = model(f"ctmc {source} {stage} {copies} rewards true : {total}; endrewards")
    queues = [km.Component.queue(9, f"t{k}", f"t{k + 1}") for k in range(12)]
    same = km.compose(queues, [f"t{k}" for k in range(12)], {"t0": 0.8})
    assert line.check("S=? [ n3=9 ]", format="tt") == pytest.approx(
        km.compose(queues[:3], ["t1", "t2"], {"t0": 0.8}).marginal(2)[9], rel=1e-3
    )
    value, width = same.simulate(10**7, rng=0).reward(
        dict.fromkeys(range(12), range(10)), confidence=0.999
    )
    assert abs(line.check("R=? [ S ]", format="tt") - value) < width


def test_a_system_block_says_who_moves_together(model):
    modules = """ctmc module a x : bool; [go] !x -> 2 : (x'=true); endmodule
        module b y : bool; [go] !y -> 3 : (y'=true); endmodule
        module c z : bool; [run] !z -> 5 : (z'=true); endmodule rewards true : 1; endrewards"""
    for system, mean in {
        "a || b || c": 1 / 6,
        "a ||| b ||| c": 1 / 2,
        "a / {go} || b || c": 1 / 2,
        "(a ||| b) |[go]| c {run <- go}": np.inf,
        "a || b || c {run <- go}": 1 / 30,
    }.items():
        assert model(f"{modules} system {system} endsystem").check("R=? [ F x ]") == pytest.approx(
            mean
        )


def test_several_initial_states_give_a_range_and_filters_pick_from_it(model):
    walk = model("""dtmc module m x : [0..4]; y : bool;
        [] x>0 & x<4 -> 0.5 : (x'=x-1) + 0.5 : (x'=x+1); endmodule
        init x*x>=1 & x<4 & !y endinit""")
    assert walk.check("P=? [ F x=4 ]") == pytest.approx((0.25, 0.75))
    assert walk.check("P>0.3 [ F x=4 ]") is False
    assert walk.check("P=? [ F x=4 {x>0}{min} ]") == pytest.approx(0.25)
    assert walk.check("1 - 2 * filter(state, P=? [ F x=4 ], x=2)") == pytest.approx(0)
    assert walk.check('filter(first, x, filter(argmax, P=? [ F x=4 ], "init"))') == 3
    assert walk.check("filter(range, P=? [ !(x<3 U x=0) ])") == pytest.approx((0, 1))


@pytest.mark.parametrize("size", [20, 200, 20_000])
def test_a_chain_on_which_value_iteration_stops_too_early(model, size):
    """The chain of Haddad and Monmege (2014) wanders for 2^n steps before it decides."""
    depth = min(size, 200)
    chain = model(f"""dtmc const N = {depth};
        module m x : [0..2*N] init N; k : [0..{size // depth}];
        [] x=N -> 0.7 : (x'=N-1) & (k'=mod(k+1, {size // depth + 1})) + 0.3 : (x'=N+1);
        [] x>0 & x<N -> 0.5 : (x'=x-1) + 0.5 : (x'=N);
        [] x>N & x<2*N -> 0.5 : (x'=x+1) + 0.5 : (x'=N); endmodule""")
    assert chain.check("P=? [ F x=0 ]") == pytest.approx(0.7, rel=1e-7)
    assert chain.check("filter(range, P=? [ F x=0 ], x=N)") == pytest.approx((0.7, 0.7), rel=1e-7)


def test_chances_that_do_not_sum_to_one_are_named(model):
    with pytest.raises(
        km.InvalidModelError, match=r"line 2: the chances sum to 0.9, not 1, in .*x=1"
    ):
        model(
            """dtmc module m x : [0..2]; [] x=0 -> (x'=1);
            [] x=1 -> 0.5 : (x'=2) + 0.4 : true; endmodule"""
        ).check("P=? [ F x=2 ]")


def test_a_range_of_constants_gives_a_table_a_file_and_a_plot(model, command, tmp_path):
    model(CTMC, N=2)
    asked = "solve m.prism --const N=2:2:4,T=0.1:0.1:0.3 --property 'P=? [ F<=T x=1 ]'"
    printed = command(f"{asked} --sensitivity -o t.csv --plot t.png")
    table = pl.read_csv(tmp_path / "t.csv")
    assert table["T"].to_list() == [0.1, 0.2, 0.3] * 2
    assert table["P=? [ F<=T x=1 ]"].to_numpy() == pytest.approx(-np.expm1(-0.3 * table["T"]))
    assert table["d(P=? [ F<=T x=1 ])/d(a)"][0] == pytest.approx(0.1 * np.exp(-0.03))
    assert len(printed.splitlines()) == 7
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")
    assert len(command(f"{asked} --json")["cases"]) == 6
    assert "rising range" in command("solve m.prism --const N=4:2", status=2)
