import { loadYoga, type Yoga } from "yoga-layout/load";

const loading: Promise<Yoga> = loadYoga();

function heightOfCard({ Node }: Yoga, width: number): number {
  const card = Node.create(); // The leak: this needs card.free().
  card.setWidth(width);
  card.setAspectRatio(1.5);
  card.calculateLayout(undefined, undefined);
  return card.getComputedHeight();
}

self.onmessage = async ({ data }: MessageEvent<number>) => {
  postMessage(heightOfCard(await loading, data));
};
