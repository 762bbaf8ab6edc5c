"""What other programs take: C, FMUs, pages and ParaView files."""
