import json
import tomllib

import jsonschema
import pytest

from ionctl import catalogue, read_result
from ionctl.schema import design_schema
from synthesis import read_table

NAMES = list(catalogue.examples())


def refuse(constant):
    raise ValueError(f"{constant} is not JSON")


@pytest.mark.parametrize("name", NAMES)
def test_example_passes_and_its_output_is_whole(name, example_output, self_test):
    folder = example_output(name)
    result = read_result(folder)
    assert result.passed, result.verdict
    stored = json.loads((folder / "result.json").read_text(), parse_constant=refuse)
    written = [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]
    assert sorted(written) == stored["files"]
    assert (folder / "report.html").stat().st_size < 3e6
    tables = [read_table(path) for path in folder.glob("gains.*")]
    assert all(table == tables[0] for table in tables)
    if (folder / "c").exists():
        replay = self_test(folder / "c")
        assert replay.returncode == 0, replay.stdout[:2000]


def test_schema_accepts_every_example_and_refuses_a_misspelt_key(examples):
    schema = design_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    for path in examples.values():
        design = json.loads(json.dumps(tomllib.loads(path.read_text("utf-8")), default=str))
        validator.validate(design)
        assert not validator.is_valid(design | {"titel": ""})
