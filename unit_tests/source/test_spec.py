from source_egress.config import specification


def test_the_config_is_that_of_the_published_source():
    form = specification()["connectionSpecification"]
    assert form["required"] == list(form["properties"])[:2] == ["deployment_url", "access_key"]
    assert form["properties"]["access_key"]["airbyte_secret"] is True
