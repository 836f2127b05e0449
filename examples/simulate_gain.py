"""How the gain grows with the number of sites, under random and designed placement."""

from xorcast.api import simulate_gain


def main() -> None:
    print("sites  random (limit)  designed (limit)")
    for sites in (2, 4, 6):
        random = simulate_gain(clients=sites, fraction=0.5)
        designed = simulate_gain(clients=sites, fraction=0.5, slots=sites)
        print(
            f"{sites:5}  {random.gain:6.2f}  ({random.random_limit:.2f})"
            f"  {designed.gain:8.2f}  ({designed.designed_limit:.2f})"
        )


if __name__ == "__main__":
    main()
