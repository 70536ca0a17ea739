"""The labelled layer: `fit`, `Result` and what is computed from one."""
