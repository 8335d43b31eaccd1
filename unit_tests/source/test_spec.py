import json
from pathlib import Path

import source_egress
from source_egress.config import specification


def test_spec_json_is_up_to_date():
    saved = Path(source_egress.__file__).with_name("spec.json").read_text()
    assert saved == json.dumps(specification(), indent=2) + "\n"


def test_the_config_is_that_of_the_published_source():
    form = specification()["connectionSpecification"]
    assert form["required"] == list(form["properties"]) == ["deployment_url", "access_key"]
    assert form["properties"]["access_key"]["airbyte_secret"] is True
