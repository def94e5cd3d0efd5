"""The hunt: a search for faults under which a requirement fails. docs/guides/hunt.md is its manual.

Two thirds of the runs aim at timers: a fault starts or ends near a deadline of an earlier fault, and of several draws
the least tried is taken. A fifth aim at a moment of an earlier run, which is repeated exactly up to there. A twelfth
lengthen, move or repeat a fault of the runs with the least margin. The rest are drawn plainly at random. About half end
on a demand that takes every aggregator, so that whatever was left broken is missed.

Shrinking tries to do without TCP, and to drop, merge and retime faults. Then it tries a plain cut, one target, a
steadier demand, shorter faults, round times and a shorter run. A step is kept if the same requirement still fails; for
`runs`, with the same error on the same line.

Only the first finding may move to another requirement, if that needs fewer faults. A finding that asks only for
nothing, or for too much, is given a demand that a mended controller can meet.

With `--all`, errors are told apart by their type and line. Other failures count as one if they break the same
requirement and have faults in common. Two faults match if they strike the same kind of target, and both or neither are
crashes.

A run is drawn from the results of all but the last six, or the last quarter, of the runs before it. No more workers
than that are busy. The headline is amber if no run tested a requirement on the service itself, or under half passed.
"""
