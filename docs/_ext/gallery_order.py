"""The order of the gallery, from simple to advanced."""

ORDER = [
    "bicycle_speeds",
    "missed_by_a_grid",
    "worst_case_norm",
    "stability_map",
    "two_carts",
    "two_mass_box",
    "destabilizing_signal",
    "vehicle_steering",
    "bicycle_rider",
    "robust_pid",
    "hinfinity_stage",
    "disconnected_domain",
    "lifting",
]


def place(filename):
    """Return the rank of a script. One that is not listed stops the build."""
    return ORDER.index(filename.removeprefix("plot_").removesuffix(".py"))
