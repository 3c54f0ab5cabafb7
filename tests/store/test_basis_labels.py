"""The labels that the table `bases` gives."""

import polars as pl
import pytest

from popproj.store.labels import BasisLabels

LABELS = BasisLabels(
    {
        "fertility": ("schedule", "there is no age of mother", "standard"),
        "tfr": ("schedule", "there is no age of mother", "standard"),
        "mortality": ("partly_inferred", "there are no ages", "standard"),
        "e0_male": ("partly_inferred", "there are no ages", "standard"),
        "e0_female": ("schedule", "there are no ages", "given"),
        "internal_migration": ("given", "it is assumed by the user", None),
        "immigration": ("recorded", "it is fitted to its table", None),
        "emigration": ("inferred", "the gross flows are assumed", None),
    }
)


@pytest.mark.parametrize(
    ("figure", "label"),
    [
        ("births", "standard schedule"),
        ("death_rate", "partly inferred"),
        ("e0_male", "partly inferred, standard schedule"),
        ("e0_female", "given schedule"),
        ("e65_both", "given schedule"),
        ("qx", "given schedule"),
        ("mean_age_of_mothers", "standard schedule"),
        ("net_internal", ""),
        ("immigration", ""),
        ("emigration", "inferred"),
        ("net_international", "partly inferred"),
        ("population", ""),
    ],
)
def test_a_figure_has_the_label_of_what_it_rests_on(figure, label):
    assert LABELS.label(figure) == label


def test_the_columns_are_added_last_and_keep_the_rows_in_order():
    frame = pl.DataFrame({"name": ["immigration", "adjustment", "deaths"], "value": [1, 2, 3]})
    assert LABELS.add_columns(frame, "name").rows() == [
        ("immigration", 1, "recorded", None),
        ("adjustment", 2, None, None),
        ("deaths", 3, "partly_inferred", "partly inferred"),
    ]
