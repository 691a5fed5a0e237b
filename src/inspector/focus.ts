/**
 * A browser gives the focus to the page when the element that has it is hidden, disabled or removed,
 * and the inspector's keys would then stop working. This gives it to `fallback()` instead.
 */
export function keepFocusIn(root: HTMLElement, fallback: () => HTMLElement): void {
  let focused: Element | undefined;
  const isUsable = (element: Element): boolean =>
    root.contains(element) && !element.closest("[hidden], :disabled");
  const check = (): void => {
    if (!focused) return;
    const { activeElement } = root.getRootNode() as ShadowRoot;
    if (isUsable(focused)) {
      // The user has moved it somewhere else.
      if (activeElement !== focused) focused = undefined;
      return;
    }
    focused = undefined;
    const target = fallback();
    (isUsable(target) ? target : root).focus({ preventScroll: true });
  };
  root.addEventListener("focusin", ({ target }) => {
    focused = target as Element;
  });
  // While this event is sent, an element that is being removed is still in its place.
  root.addEventListener("focusout", () => queueMicrotask(check));
  const changes = { subtree: true, childList: true, attributeFilter: ["hidden", "disabled"] };
  new MutationObserver(check).observe(root, changes);
}
