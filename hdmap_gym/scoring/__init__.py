"""What all kinds of problem share: the `Kind` protocol, `Score`, asking an agent, and estimates."""
