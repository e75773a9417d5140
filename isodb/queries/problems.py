"""What the results of a set, or of one observation, say against themselves."""

from collections import Counter

from isodb.errors import counted
from isodb.queries.running import run, select_observations
from isodb.queries.views import Views
from isodb.schema.problems import MEANINGS, Problem, named, seen


def of_observation(views: Views, cal_set: str, tdt: str, instrument: str) -> set[Problem]:
    """The problems of an observation's final results."""
    query = "SELECT problems FROM result_problems() WHERE cal_set = ? AND tdt = ? AND instrument = ?"
    found = run(views, query, [cal_set, tdt, instrument], tdt=tdt).read_all()["problems"].to_pylist()
    query = "SELECT 1 FROM catalogue.set_results WHERE outdated AND cal_set = ? AND tdt = ? AND instrument = ?"
    is_outdated = views.catalogue.values(query, [cal_set, tdt, instrument])
    return named(found[0] if found else None) | seen({Problem.OUTDATED: is_outdated})


def in_words(views: Views, cal_set: str, where: str | None) -> list[str]:
    """How many of the observations that meet the condition have each problem; nothing if none has one."""
    rows = run(views, "FROM result_problems() WHERE cal_set = ?", [cal_set]).read_all().to_pylist()
    if rows and where is not None:
        chosen = {(row["tdt"], row["instrument"]) for row in select_observations(views.catalogue, where)}
        rows = [row for row in rows if (row["tdt"], row["instrument"]) in chosen]
    counts = Counter(problem for row in rows for problem in sorted(named(row["problems"])))
    lines = [f"  {problem} ({n}): {'. '.join(MEANINGS[problem])}." for problem, n in counts.most_common()]
    whose = counted(len(rows))
    return [f"Results of {whose} may be wrong; `isodb study quality_summary` lists them.", *lines] if rows else []
