"""The same work in other libraries. A table imports its peer only when it is measured."""
