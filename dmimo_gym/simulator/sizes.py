"""How many copies of a scenario fit into some memory."""

from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.scenario.tasks import AnyScenario
from dmimo_gym.simulator.cell_free import simulator as cell_free
from dmimo_gym.simulator.memory import copies_in
from dmimo_gym.simulator.paper import build


def copies_that_fit(scenario: AnyScenario, memory_bytes: int) -> int:
    per_block = (
        build.bytes_per_block(scenario) if isinstance(scenario, Scenario) else cell_free.bytes_per_block(scenario)
    )
    return copies_in(memory_bytes, per_block)
