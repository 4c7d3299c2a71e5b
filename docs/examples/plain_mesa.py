"""A built-in model as a plain `mesa.Model`, watched by a `DataCollector` of your own."""

import mesa

import abm

model = abm.mesa_model("search-image:fig3b", size=20, seed=1)


def averse_share(model):
    predators = model.agents.select(lambda agent: agent.species == "predator")
    return predators.get("state").count("averse") / len(predators)


collector = mesa.DataCollector(
    model_reporters={"time": "now", "agents": lambda m: len(m.agents), "averse": averse_share},
    agent_reporters={"species": "species", "state": "state", "age": "age"},
)
while model.running:
    model.step()  # to the next recorded row: here, the next dusk
    collector.collect(model)

print(collector.get_model_vars_dataframe().iloc[::8])
print(collector.get_agent_vars_dataframe().tail(3))
