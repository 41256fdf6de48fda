import pytest

from hdmap_gym.base.escaping import for_spreadsheet


@pytest.mark.parametrize("text", ["-0.12", "+44", "-1,5", "-1e-3", "A1 (north)"])
def test_numbers_and_plain_text_stay_as_they_are(text):
    assert for_spreadsheet(text) == text


@pytest.mark.parametrize("text", ["=1+1", "-1+2", "+A1", "@SUM(A1)", " =1", "-"])
def test_a_formula_becomes_text(text):
    assert for_spreadsheet(text) == "'" + text
