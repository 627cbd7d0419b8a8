"""The paper: SABMP, RS1 and Algorithms 1 to 3. ``docs/equations.md`` maps it to this code."""
