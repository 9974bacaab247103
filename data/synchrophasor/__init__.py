"""IEEE C37.118.2: its frames, captures of them, a client, and a PMU that plays a recording."""
