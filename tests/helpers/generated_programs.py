"""Programs for the signal B1 of `plain_city`, as an engineer might write them.

Its links are a right turn, straight on and a left turn from the north, east, south and west, and then any crossings.
"""

import re

from plain_city import program

ORIGINS = ("B2B1", "C1B1", "B0B1", "A1B1")
EXITS = ("B1B2", "B1C1", "B1B0", "B1A1")


def lit(walks="", **legs):
    """The lights of each leg, by its initial. The others have red."""
    return "".join(legs.get(leg, "rrr") for leg in "nesw") + walks


def route(index):
    leg, turn = divmod(index, 3)
    return f"{ORIGINS[leg]} {EXITS[(leg + 3 - turn) % 4]}"


def car(index, at_s=0, back_m=1):
    """By default it sets off at the stop line."""
    start = f'depart="{at_s}" departPos="-{back_m}" departSpeed="0"'
    return f'<vehicle id="{index}-{at_s}" {start}><route edges="{route(index)}"/></vehicle>'


def script(*stages):
    """Stages, each as its seconds and state, with a change between each two."""
    phases = []
    for stage, following in zip(stages, [*stages[1:], stages[0]], strict=True):
        phases += [stage, *change(stage[1], following[1])]
    return phases


def with_two_lanes(plan):
    """Each leg then has a second link straight on."""
    return re.sub('(?<=state=").{12}', lambda state: re.sub("(.)(.)(.)", r"\1\2\2\3", state[0]), plan)


def change(old, new, yellow_s=3, all_red_s=2):
    """The phases between two stages: the crossings clear, then yellow, then all-red."""
    stops = [was != "r" and (light == "r" or was + light == "Gg") for was, light in zip(old, new, strict=True)]
    cleared = old[:12] + "".join("r" if stops[index] else old[index] for index in range(12, len(old)))
    yellow = "".join("y" if stops[index] and index < 12 else light for index, light in enumerate(cleared))
    phases = [(5, cleared)] if cleared != old else []
    if yellow != cleared:
        phases.append((yellow_s, yellow))
    return [*phases, (all_red_s, yellow.replace("y", "r"))]


def _stages_of_road(random, one, other, across, walks):
    """Of two opposite legs. `across` are the legs of the other road, and `walks` the crossings beside this one."""
    no_walks = "r" * len(walks)
    both = lit(walks, **dict.fromkeys(one + other, "gGg" if walks else "GGg"))
    alone = [lit(no_walks, **{leg: "GGG"}) for leg in (one, other)]
    turns = lit(no_walks, **dict.fromkeys(one + other, "rrG"))
    overlap = lit(no_walks, **dict.fromkeys(one + other, "rrG"), **dict.fromkeys(across, "Grr"))
    shapes = [[both], [alone[0], both], [both, alone[1]], [alone[0], both, alone[1]], [overlap, both], [both, turns]]
    return random.choice(shapes if walks else [*shapes, alone])


def stage_program(random, has_crossings):
    walks = ("rGrG", "GrGr") if has_crossings else ("", "")
    main = _stages_of_road(random, "n", "s", "ew", walks[0])
    stages = main + _stages_of_road(random, "e", "w", "ns", walks[1])
    extra = random.choice(["none", "twice", "idle", "branch"])
    if extra == "twice" and len(stages) > len(main) + 1:
        stages.insert(-1, main[0])
    if has_crossings and random.random() < 0.5:  # walkers have a stage to themselves
        stages = [stage[:12] + "rrrr" for stage in stages]
        stages.insert(1, lit("GGGG"))
    kind = "actuated" if extra == "branch" else random.choice(["static", "actuated"])
    yellow_s, all_red_s = random.randint(3, 4), random.randint(1, 2)

    phases, starts = [], []
    for state, following in zip(stages, [*stages[1:], stages[0]], strict=True):
        planned_s = random.randint(6, 16)
        bounds = f'minDur="{random.randint(4, min(planned_s, 9))}" maxDur="{random.randint(17, 25)}"'
        starts.append(len(phases))
        phases.append([planned_s, state, bounds if kind == "actuated" else ""])
        phases += [list(phase) for phase in change(state, following, yellow_s, all_red_s)]
    if extra == "idle":
        red = "r" * len(stages[0])
        phases[starts[-1] + 1 :] = [*change(stages[-1], red, yellow_s, all_red_s), (12, red)]
    if extra == "branch" and len(stages) > 2 and stages[1] != lit("GGGG"):  # the second stage may be passed by
        bypass = [list(phase) for phase in change(stages[0], stages[2], yellow_s, all_red_s)]
        phases[0].append(f'next="1 {len(phases)}"')
        phases[-1].append('next="0"')
        bypass[-1].append(f'next="{starts[2]}"')
        phases += bypass
    text = program("B1", *phases, kind=kind)
    if kind == "actuated" and random.random() < 0.4:
        text = text.replace("<phase", '<param key="linkMinDur:1" value="12"/><phase', 1)
    return text


NEMA_PHASES = {
    1: lit(s="rrG"),
    2: lit(n="GGg"),
    3: lit(w="rrG"),
    4: lit(e="GGg"),
    5: lit(n="rrG"),
    6: lit(s="GGg"),
    7: lit(e="rrG"),
    8: lit(w="GGg"),
}


def nema(times=None, **parameters):
    """`times` has a phase's minimum, maximum, yellow and red, by its number."""
    usual = {"ring1": "1,2,3,4", "ring2": "5,6,7,8", "barrierPhases": "4,8", "barrier2Phases": "2,6"}
    parameters = usual | {"minRecall": "", "maxRecall": "", "total-cycle-length": "120"} | parameters
    lines = [f'<param key="{key}" value="{value}"/>' for key, value in parameters.items()]
    for number, state in NEMA_PHASES.items():
        if str(number) in parameters["ring1"] + parameters["ring2"]:
            least_s, most_s, yellow_s, red_s = (times or {}).get(number, (5, 20, 3, 2))
            bounds = f'minDur="{least_s}" maxDur="{most_s}" vehext="2" yellow="{yellow_s}" red="{red_s}"'
            lines.append(f'<phase duration="99" {bounds} name="{number}" state="{state}"/>')
    return f'<tlLogic id="B1" type="NEMA" programID="rings" offset="0">{"".join(lines)}</tlLogic>'


def nema_program(random):
    times = {
        number: (random.randint(4, 10), random.randint(12, 25), random.choice([3, 3.6, 4]), random.choice([1, 2.4]))
        for number in NEMA_PHASES
    }
    rings = [{}, {"ring1": "1,2,0,4", "ring2": "5,6,0,8"}, {"ring1": "2,1,3,4", "barrier2Phases": "1,6"}]
    recalls = [{}, {"minRecall": "2,6"}, {"minRecall": "2,4,6,8"}, {"maxRecall": "2"}]
    return nema(times, **random.choice(rings), **random.choice(recalls))
