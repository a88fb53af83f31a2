"""What a release offered stays. Lines are added to `released.txt` at a release, and never taken out."""

from pathlib import Path

from tests.surface.offered import offered

RELEASED = set((Path(__file__).parent / "released.txt").read_text("utf-8").splitlines())
REQUIRED = " (required)"


def test_every_released_command_flag_key_and_signature_is_still_offered():
    now = offered()
    assert sorted(fact for fact in RELEASED if not {fact, fact.removesuffix(REQUIRED)} & now) == []


def test_nothing_that_was_released_demands_more_than_it_did():
    owners = {fact.split()[1] for fact in RELEASED if fact.startswith(("command ", "name "))}
    demands = (fact for fact in offered() - RELEASED if fact.endswith(REQUIRED))
    assert sorted(fact for fact in demands if fact.split()[1] in owners) == []
