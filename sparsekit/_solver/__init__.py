"""The path solver. docs/architecture.md describes its layers."""
