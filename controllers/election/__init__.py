"""The election layer: Bully, the node that holds the offices, and the controllers that fill them.

A lost SC is replaced within `check_s + check_timeout_s + 2 * answer_s` and two message delays. A new leader knows
nothing, and waits for its members' reports before it acts.

- If the SC is lost, the LCs elect, and so does its own group. The new SC is sent the last request again.
- If an LC is lost, its group elects. The new LC joins the upper level, which elects too, and is sent its set-point.
- If any other node is lost, the LC and the SC drop it and dispatch again. One that changes group takes its share along.

The event `role` also logs a unit's role. It is *passive* if it has no relief to offer, a *provider* if it offers some,
a *committer* once that is accepted, and an *executer* once it is activated.

The publication counts eight states and names seven. Our eighth is INACTIVE, for a node that is down, has left or, on
the upper level, is no LC.
"""
