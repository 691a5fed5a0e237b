#include <emscripten/bind.h>

#include <vector>

#include "types.h"

class Polygon {
 public:
  void add(uintptr_t point) { corners.push_back(*reinterpret_cast<const Point *>(point)); }

  double area() const {
    double twice = 0;
    for (size_t index = 0; index < corners.size(); index++) {
      const Point &from = corners[index], &to = corners[(index + 1) % corners.size()];
      twice += from.x * to.y - to.x * from.y;
    }
    return twice / 2;
  }

 private:
  std::vector<Point> corners;
};

EMSCRIPTEN_BINDINGS(example) {
  emscripten::class_<Polygon>("Polygon")
      .constructor<>()
      .function("add", &Polygon::add)
      .function("area", &Polygon::area);
}
