"""A product that is tested over MQTT, as the dispatch unit or an aggregator. docs/guides/product.md is its manual."""
