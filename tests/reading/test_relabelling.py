"""The setting `labels`."""

import pytest

from helpers import import_text

MOVES = "origin,destination,count\nFrom north,To South,1\nFrom South,To north,2\n"


@pytest.mark.parametrize("name", ["north", "From north"])
def test_a_place_is_renamed_as_written_or_as_shown_and_the_others_lose_their_prefix(tmp_path, name):
    result = import_text(tmp_path, MOVES, labels={"origin": {name: "North", "East": "E"}})
    assert result.table["origin"].to_list() == ["North", "South"]
    assert any("labels names 'East', which origin never is" in note for note in result.notes)
