"""Gathering what the HTML report shows."""

from isodb.errors import UsageError
from isodb.output.report import Section, render
from isodb.queries import explain, plots, study
from isodb.queries.scripts import Script
from isodb.queries.views import STUDIES, Views, macros_under


def _section(views: Views, script: Script, cal_set: str) -> Section:
    study.prepare(views, script, {})
    query = study.query_of(script)
    table = study.fetch(views, query, cal_set)
    try:
        figure = plots.of_study(views, script, table, cal_set)
    except UsageError:  # no rows, or none that can be drawn
        figure = None
    sql = [script.sql, *(macro.sql for macro in macros_under(script.sql))]
    return Section(script.name, script.title, script.description, table, figure, "\n".join(sql))


def build(views: Views, cal_set: str, own: list[Script]) -> str:
    """Every study that needs no parameter, and the user's own."""
    ready = [
        script
        for script in map(study.find, STUDIES)
        if all(parameter.default is not None for parameter in script.parameters.values())
    ]
    status = explain.status(views, cal_set)
    sections = (_section(views, script, cal_set) for script in (*ready, *own))
    return render(views.catalogue.root.name, cal_set, status.observations, status.sets, status.failures, sections)
