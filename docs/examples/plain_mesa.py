"""A built-in model as a plain `mesa.Model`, watched by a `DataCollector` of your own."""

import mesa

import abm

model = abm.mesa_model("search-image:fig3a", size=20, seed=1)


def averse_share(model):
    predators = model.agents.select(lambda agent: agent.species == "predator")
    return predators.get("state").count("averse") / len(predators)


collector = mesa.DataCollector(
    model_reporters={"time": "now", "averse": averse_share},
    agent_reporters={"species": "species", "state": "state", "age": "age"},
)
for _ in range(10):
    model.step()  # to the next recorded row: here, the next dusk
    collector.collect(model)

print(collector.get_model_vars_dataframe())
print(collector.get_agent_vars_dataframe().query("species == 'predator'").tail())
