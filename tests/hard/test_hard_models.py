import pytest

from hard.trials import KINDS, STUDY_KINDS, trial

ROUNDS = 0, 2, 4, 8  # Round 6 has a stiff queue that takes minutes. The benchmark runs it.


@pytest.mark.slow
@pytest.mark.parametrize("first", [len(KINDS) * own for own in ROUNDS])
def test_no_answer_is_off_by_ten_times_its_error_and_few_give_a_warning(first):
    verdicts = [trial(seed, most_states=4000) for seed in range(first, first + 2 * len(KINDS))]
    answered = [verdict for verdict in verdicts if verdict.outcome == "answered"]
    assert [verdict for verdict in answered if not verdict.excess <= 10] == []
    assert len(answered) >= 0.95 * len(verdicts)


@pytest.mark.slow
def test_nor_is_a_transient_a_study_or_a_chain_in_discrete_time():
    verdicts = [trial(seed, 4000, STUDY_KINDS) for seed in range(6 * len(STUDY_KINDS))]
    assert [own for own in verdicts if own.outcome != "answered" or not own.excess <= 10] == []
