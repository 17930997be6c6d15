"""Switched dynamics: the sign of the first state picks the matrix of the next step."""

import numpy as np

from benchmarks.composed.model import Atom, Model, Term

STATE_COSTS = (Atom.SQUARES, Atom.SQUARES, Atom.SQUARES, Atom.NORM, Atom.ABS, Atom.HUBER)


def draw(rng: np.random.Generator) -> Model:
    steps, reach = int(rng.integers(3, 11)), rng.uniform(6, 12)
    cost = STATE_COSTS[rng.integers(len(STATE_COSTS))]
    model = Model(traits=[f"switched dynamics of {steps} steps", cost.value])
    states = model.variable("states", 2 * (steps + 1), -reach, reach)
    inputs, mode = model.variable("inputs", steps, -1, 1), model.binary("mode", steps)
    now, following = states[:-2], states[2:]
    model.equal(states[:2], rng.uniform(-0.6, 0.6, 2) * reach)
    model.at_most(now[::2], 0, unless=mode)
    model.at_most(0, now[::2], unless=1 - mode)

    each_step = np.eye(steps)
    push = np.kron(each_step, [[rng.choice([0, 0.3])], [1]]) @ inputs
    mode_by_state = np.repeat(each_step, 2, axis=0) @ mode
    angle, decay = rng.uniform(0.6, 1.4), rng.uniform(0.6, 0.95)
    for turn, other_mode in ((angle, 1 - mode_by_state), (-angle, mode_by_state)):
        rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        drift = np.kron(each_step, decay * rotation) @ now
        model.within(following - drift - push, 0, unless=other_mode)

    target = np.tile([rng.uniform(-1.5, 1.5), 0], steps)
    model.terms.append(Term(cost, (following - target,)))
    model.terms.append(Term(Atom.SQUARES, (inputs,), rng.uniform(0.05, 0.5)))
    if rng.random() < 0.2:
        model.traits.append("terminal set")
        model.at_most(0, rng.uniform(0.5, 2), Term(Atom.NORM, (states[-2:],)))
    return model
