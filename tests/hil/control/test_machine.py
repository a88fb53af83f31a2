from hypothesis import settings
from hypothesis.stateful import run_state_machine_as_test

from tests.hil.control.machine import Operation


def test_no_sequence_of_commands_faults_and_restarts_is_unsafe():
    run_state_machine_as_test(Operation, settings=settings(max_examples=8, stateful_step_count=15))
