import abm

grass = abm.Species("grass")
grazer = abm.Species("grazer", traits={"energy": abm.Trait(0, 12, step=1, start=5)})
energy = grazer.energy
life = [
    grass.arrives(0.5 * abm.maximum(1 - grass.density, 0)),
    grazer.at_rate(1).disperses(),
    grazer.meets(grass, rate=2).eats().sets(energy=energy + 2),
    grazer.at_rate(1).sets(energy=energy - 1),
    grazer.at_rate(2 * (energy >= 10)).leaves(1, energy=4).sets(energy=energy - 5),
    grazer.at_rate(5 * (energy == 0)).dies(),
]
land = abm.Grid(12, 12, edges="wrapped")
start = {"grass": 1, "grazer": abm.where((land.x < 3) & (land.y < 3), 1, 0)}
flow = abm.Flow("life", life)
model = abm.Model(
    "grazers", species=[grass, grazer], schedule=flow, initial=start, space=land, size=4, until=40
)
