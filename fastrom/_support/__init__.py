"""What every layer uses: errors, checks, layout, compilation, progress and executors."""
