"""The tables in which a run of very many regions keeps the flows of unlisted pairs."""

OTHER_FLOWS, FLOW_FACTORS = "_other_flows", "_flow_factors"
COLUMNS = {
    OTHER_FLOWS: ("origin", "destination", "count"),
    FLOW_FACTORS: ("region", "sent", "received"),
}
"""The columns of each table, after the scenario, the trajectory, the year and any group."""
CAUTION = ". A pair may have no row in a step in which nobody moves: count that as zero"
DESCRIPTIONS = {
    "sent": "Times another region's `received`, the expected moves to it if the pair is not listed",
    "received": "See `sent`",
}


def select_all_flows(listed: str, keys: list[str]) -> str:
    """The SQL source of all flows, given that of the `listed` pairs. `keys` tell steps apart."""
    return f"""FROM ({listed} UNION ALL BY NAME FROM {OTHER_FLOWS} UNION ALL BY NAME
        SELECT * FROM (
            SELECT {", ".join(keys)}, o.region AS origin, d.region AS destination,
                o.sent * d.received AS count
            FROM {FLOW_FACTORS} o JOIN {FLOW_FACTORS} d USING ({", ".join(keys)})
        ) ANTI JOIN _flows_cells USING (scenario, year, origin, destination)
        WHERE origin <> destination)"""
