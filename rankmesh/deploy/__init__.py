"""Running agents in other processes, in containers and on other hosts."""
