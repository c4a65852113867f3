"""The command line, with a fault planted in the controller: `python -m ... FAULT ARGUMENTS`."""

import runpy
import sys

from p4delegate.p4runtime.messages import DELETE
from p4delegate.pipeline.answers import Answers
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.journal import Journal


def deleted_rules_stay_in_the_journal():
    Journal.delete_rules = lambda *_: None


def other_entities_are_not_journalled():
    record = entities.record
    entities.record = lambda *arguments: arguments[-1].type == DELETE and record(*arguments)


def remote_rules_answer_with_another_argument():
    pack = Answers.pack

    def pack_wrongly(answers, action):
        return pack(answers, action._replace(arguments=tuple(n ^ 1 for n in action.arguments)))

    Answers.pack = pack_wrongly


FAULTS = {
    fault.__name__: fault
    for fault in (
        deleted_rules_stay_in_the_journal,
        other_entities_are_not_journalled,
        remote_rules_answer_with_another_argument,
    )
}


def command(fault):
    return [sys.executable, "-m", "tests.differential.planted", fault]


if __name__ == "__main__":
    FAULTS[sys.argv.pop(1)]()
    runpy.run_module("p4delegate_testbed", run_name="__main__")
