import random
import re

import pytest

import kronmap as km
from kronmap.compose.guarded import listing

GOOD = """ctmc
const int N = 3;
formula full = n = N;
module q
  n : [0..N] init 0;
  [in] !full -> 2 : (n'=n+1);
  [] n > 0 -> n * 0.5 : (n'=n-1) + 1 : (n'=0);
endmodule
module r = q [n=m, in=other] endmodule
rewards "all" [in] true : 1; m > 0 : min(m, 2); endrewards
"""


def read(tmp_path, text, **options):
    (tmp_path / "m.prism").write_bytes(text.encode() if isinstance(text, str) else text)
    return km.read_prism(tmp_path / "m.prism", **options)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("init 0;", "init 0", "line 6: Syntax error at '\\['. Is a ';' missing"),
        ("!full", "N", "line 6: Type error: a guard must be a Boolean"),
        ("(n'=0)", "(n'=0.5)", "line 7: Type error: the new value of n"),
        ("N = 3", "N", "line 2: The constant N is undefined"),
        ("!full", "true", r"line 6: the update takes n to 4, out of its range 0..3, from .*n=3"),
        ("n * 0.5", "1 - n", r"line 7: the rate is negative \(-1\) in the state \(n=2"),
        ("n * 0.5", "1 / (n - 1)", "line 7: the rate is no finite number"),
        ("ctmc", "mdp", "type mdp"),
        ("ctmc", "", "no type"),
        ("n = N;", "!full;", "line 3: full is defined by means of itself"),
        ("(n'=0)", "(m'=0)", "line 7: Only the module r can update m"),
        ("n=m, ", "", "n is defined twice"),
        ("!full", "mod(3, n) = 0", "line 6: in the state .*n=0.*, the guard"),
        ("(n'=0)", "(n'=2+pow(2,-n))", "line 7"),
        ("rewards ", "init n=0 endinit rewards ", "line 5: Beside init"),
        ("rewards ", "system q endsystem rewards ", "line 10: The system leaves out .* r"),
        ("2 :", "__import__('os') :", "line 6: Syntax error"),
        ("2 :", "-(" * 500 + "2" + ")" * 500 + ":", "line 6: nested more than"),
    ],
    ids=range(18),
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(km.KronmapError, match=message):
        read(tmp_path, GOOD.replace(old, new, 1)).check("S=? [ n=0 ]")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("S<95 [ n=1 ]", "no probability"),
        ("filter(state, S=? [ n=1 ])", "over 16 states"),
        ("P=? [ G F n=1 ]", "LTL"),
        ('R{"none"}=? [ S ]', 'the model has "all"'),
        ("P=? [ F[2,1] n=1 ]", "ends before it starts"),
        ("S=? [ k=1 ]", "k is not defined"),
    ],
)
def test_a_property_that_cannot_be_answered_says_why(tmp_path, text, message):
    with pytest.raises(km.InvalidModelError, match=message):
        read(tmp_path, GOOD).check(text)


def test_an_update_out_of_range_is_no_fault_while_a_partner_blocks_it(tmp_path):
    text = """ctmc module a x : [0..2]; [s] true -> (x'=x+1); endmodule
        module b y : [0..2]; [s] y<2 -> (y'=y+1); endmodule"""
    assert read(tmp_path, text).order == 3


def test_formulas_that_double_are_refused_before_they_are_written_out(tmp_path):
    doubling = "".join(f"formula f{k + 1} = f{k} + f{k};" for k in range(60))
    with pytest.raises(km.TooLargeError, match="operations"):
        read(tmp_path, GOOD.replace("2 :", "f60 :") + "formula f0 = n;" + doubling)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_reads_the_same(tmp_path, encoding):
    saved = ("// Modèle à files, écrit à la main\n" + GOOD).replace("\n", "\r\n").encode(encoding)
    assert read(tmp_path, saved).order == 16


@pytest.mark.slow
def test_a_model_beyond_memory_is_refused_long_before_memory_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(listing, "allowed_bytes", lambda: 2**32)
    copies = "".join(f"module c{k} = q [n=n{k}, in=in{k}] endmodule\n" for k in range(30))
    with pytest.raises(km.TooLargeError, match="had reached") as refusal:
        _ = read(tmp_path, GOOD + copies).order
    reached, _, room, _ = re.findall(r"[\d,]{4,}", str(refusal.value))
    assert 5 * int(reached.replace(",", "")) < int(room.replace(",", ""))


@pytest.mark.slow
def test_damaged_models_give_a_result_or_one_of_our_errors(tmp_path):
    rng = random.Random(1)
    tokens = re.findall(r"\w+'?|\.\.|->|\s+|.", GOOD)
    extra = [
        "1e999",
        "-1",
        "0",
        "true",
        "?",
        "^",
        "/",
        "mod(",
        "log(",
        "bool",
        '"',
        "\0",
        "é",
        "9" * 30,
    ]
    solved = 0
    for _ in range(1500):
        changed = list(tokens)
        for _ in range(rng.randint(1, 2)):
            place = rng.randrange(len(changed))
            changed[place : place + rng.randint(0, 2)] = rng.choices(
                tokens + extra, k=rng.randint(0, 2)
            )
        try:
            value = read(tmp_path, "".join(changed)).check("S=? [ n=0 ]")
        except km.KronmapError:
            continue
        assert 0 <= value <= 1 + 1e-12
        solved += 1
    assert solved > 50


def test_one_property_that_cannot_be_answered_leaves_the_others(tmp_path, command):
    model = read(tmp_path, GOOD)
    text = '"a": S=? [ true ];\n"b": P=? [ F G n=1 ];\n"c": P=? [ F n=1 ];\n'
    (tmp_path / "m.csl").write_text(text)
    with pytest.warns(km.KronmapWarning, match="'b' is not answered.*line 2"):
        assert model.check_file(tmp_path / "m.csl") == pytest.approx({"a": 1, "c": 1})
    assert "'b' is not answered" in command("solve m.prism --properties m.csl", status=2)


def test_a_constant_that_nothing_has_is_refused(tmp_path, command):
    read(tmp_path, GOOD)
    assert "constant Q" in command("solve m.prism --const Q=3", status=2)
