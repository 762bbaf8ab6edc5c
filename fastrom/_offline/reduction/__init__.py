"""`reduce`: making every choice of the offline stage by measuring."""
