"""A radial feeder like that of the published voltage control case, from standard cable types."""

from aggbench.formats.grids import Net

MV_NODES, MV_KM, MV_CABLE, MV_NODE_KW = 31, 20.0, "NA2XS2Y 1x120 RM/25 6/10 kV", 50.0
LV_NODES, LV_KM, LV_CABLE, LV_NODE_KW = 13, 0.8, "NAYY 4x120 SE", 5.0
KVAR_PER_KW = 0.25
# The load buses of each zone, from the substation outward.
ZONES = [[f"MV {n}" for n in range(first, last + 1)] for first, last in ((2, 9), (10, 16), (17, 24), (25, 31))]
ZONES.append([f"LV {n}" for n in range(2, LV_NODES + 1)])


def danish_feeder() -> Net:
    """Return it with its loads at their evening peak. The LV feeder hangs from the last MV node."""
    import pandapower

    net = pandapower.create_empty_network("Danish feeder")
    levels = {}
    for level, kv, nodes, km, cable, kw in (
        ("MV", 10.0, MV_NODES, MV_KM, MV_CABLE, MV_NODE_KW),
        ("LV", 0.4, LV_NODES, LV_KM, LV_CABLE, LV_NODE_KW),
    ):
        buses = levels[level] = pandapower.create_buses(net, nodes, kv, name=[f"{level} {n + 1}" for n in range(nodes)])
        pandapower.create_lines(net, buses[:-1], buses[1:], km / (nodes - 1), cable)
        pandapower.create_loads(net, buses[1:], kw / 1000, kw * KVAR_PER_KW / 1000)
    pandapower.create_ext_grid(net, levels["MV"][0])
    # One tap down on the MV side raises the LV side by about 2.5 %.
    pandapower.create_transformer(net, levels["MV"][-1], levels["LV"][0], "0.4 MVA 10/0.4 kV", tap_pos=-1)
    return net
