"""Series in time: finding how frames move, and averaging each with its neighbours where they agree."""
