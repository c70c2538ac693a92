from benchmarks.hand_set import numbers


def test_settings_are_counted_but_not_definitions_or_layout(tmp_path):
    (tmp_path / "ecg_lm" / "pipelines").mkdir(parents=True)
    (tmp_path / "ecg_lm" / "pipelines" / "track.py").write_text(
        "ASYSTOLE_SECONDS, _EDGE = 4.0, (0.5, 2)\nodd = x[:, 3] ** 4 / (2 * y + 1e-9) > 0.7\n"
    )
    assert [(each.name, each.value) for each in numbers(tmp_path)] == [("_EDGE", 0.5), ("_EDGE", 2), ("", 0.7)]
