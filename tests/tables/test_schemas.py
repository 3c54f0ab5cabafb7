"""The schemas that are published as JSON."""

from helpers import ROOT
from popproj.tables.publishing import schema_files


def test_the_published_schemas_are_current():
    folder = ROOT / "schemas"
    published = {
        path.relative_to(folder).as_posix(): path.read_text() for path in folder.rglob("*.json")
    }
    assert published == schema_files(), "Run `make schemas`"
