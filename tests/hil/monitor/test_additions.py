"""What `hil check` says that the actions will use."""

from tests.hil.control.profile.test_preview import shown

ADDITIVE = {
    "pumps": {"antifoam": {"source": "pump.3", "role": "additive"}},
    "bottles": {"antifoam": {"volume": "10 mL"}},
    "actions": [
        {"every": "6 h", "dose": {"antifoam": "2 mL"}},
        {"at": "13 h", "dose": {"antifoam": "5 mL"}},
        {"at": "30 h", "dose": {"antifoam": "1 mL"}},
    ],
}


def test_additions_are_totalled_until_the_profile_ends_and_held_against_their_bottle(tmp_path):
    text = shown(tmp_path, [{"hold": "0.1 /h", "for": "24 h"}], ADDITIVE)
    assert "The actions ask pump antifoam for up to 11 mL." in text  # at 6, 12, 13 and 18 h
    assert "bottles.antifoam: 10 mL is not enough; it must be refilled up to once" in text


def test_in_an_endless_run_a_recurring_addition_counts_by_the_day(tmp_path):
    text = shown(tmp_path, [{"hold": "0.1 /h"}], ADDITIVE)
    assert "The actions ask pump antifoam for up to 6 mL, and 8 mL a day." in text
