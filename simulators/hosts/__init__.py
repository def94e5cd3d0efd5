"""Running controllers: the dispatch unit, the aggregators and the election layer."""
