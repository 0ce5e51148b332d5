"""The AC network over nodes, with all steps side by side, for any number of phases."""
