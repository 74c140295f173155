"""The default search."""

from jaxdoe.search.ace import ACE
from jaxdoe.search.exchange_plan import exchange_plan
from jaxdoe.search.protocol import Plan, Problem, Search


class Auto(Search):
    """The default search."""

    effort: float = 1.0

    def plan(self, problem: Problem) -> Plan:
        light = ACE(3, 10, draws=512, test_draws=2048, assessments=1, common_random_numbers=True)
        return exchange_plan(problem, self.effort) or light.plan(problem)._replace(starts=2)
