"""Choose vaccine strains from three simulated lineages of a protein."""

import numpy as np

import sparseap

rng = np.random.default_rng(0)
ACIDS = list("ACDEFGHIKLMNPQRSTVWY")


def mutate(protein, rate):
    return np.where(rng.random(len(protein)) < rate, rng.choice(ACIDS, len(protein)), protein)


ancestor = rng.choice(ACIDS, 200)
lineages = {name: mutate(ancestor, 0.1) for name in "ABC"}
strains = {f"{name}{n}": "".join(mutate(lineages[name], 0.01)) for name in "ABC" for n in range(20)}

for size in 1, 2, 3:
    found = sparseap.cocktail(strains, size=size)
    print(f"{found.coverage:.1%} of 9-mers:", *found.selected)
