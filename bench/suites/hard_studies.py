"""Hard transients, design studies and chains in discrete time, with known answers."""

from hard.trials import STUDY_KINDS

from suites.hard import own_table


def run():
    return own_table(STUDY_KINDS, 60 * len(STUDY_KINDS))
