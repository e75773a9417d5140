"""The declarations of the steps, and of their settings."""

import pkgutil
from dataclasses import fields
from typing import get_origin

import pytest

from isodb import InputError
from isodb.pipeline import STEPS
from isodb.pipeline.pht.settings import AapSettings, ScpSettings
from isodb.schema import DERIVED
from isodb.schema.calibration import KINDS


def test_every_step_names_functions_tables_and_kinds_that_exist():
    for step in STEPS.values():
        assert all(callable(pkgutil.resolve_name(name)) for name in (step.function, step.foresee) if name)
        assert set(step.outputs) <= set(DERIVED)
        assert {*step.calibrations, *step.calibrations_if, *step.calibrations_if_asked} <= set(KINDS)


def test_no_two_steps_share_a_class_of_settings():
    """A set's settings are looked up by their class."""
    classes = [step.settings for step in STEPS.values() if step.parameters]
    assert len(set(classes)) == len(classes)


def test_every_default_has_the_type_that_its_field_declares():
    for step in STEPS.values():
        for field in fields(step.settings):
            parameter = step.parameters[field.name]
            assert (
                parameter.default in parameter.choices
                if get_origin(field.type)
                else type(parameter.default) is field.type
            )


def test_a_sets_values_reach_their_own_step_only():
    chosen = STEPS.settings_of(STEPS.checked({"pht_aap": {"weighted": False, "flat_end": 30}}))
    assert (chosen.of(AapSettings).weighted, chosen.of(AapSettings).flat_end) == (False, 30.0)
    assert (chosen.of(ScpSettings).weighted, chosen.of(ScpSettings).background) == (True, True)
    with pytest.raises(InputError, match="must be one of full, pia"):
        STEPS.checked({"pht_scp": {"errors": "all"}})
