"""The ZeroMQ API. A request goes from `router` through `dispatch` to its `Operation`."""
