"""The default search for criteria whose exchanges have closed forms."""

from jaxdoe.search.protocol import Plan, Problem


def exchange_plan(problem: Problem, effort: float) -> Plan | None:
    """The default plan for such a problem, or `None` for any other."""
    return None
