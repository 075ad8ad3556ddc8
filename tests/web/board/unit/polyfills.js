// What the board uses of today's browsers, and Debian's Node 18 lacks.

Map.groupBy ??= (items, keyOf) => {
  const groups = new Map();
  for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item]);
  return groups;
};

Array.prototype.toSorted ??= function (compare) {
  return [...this].sort(compare);
};
