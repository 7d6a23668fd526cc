#include "succinct/blocks.h"

namespace cbm {
namespace {

// A tree holds a block's cells in Z order, with the digits of row and column interleaved.
Word from_z_order(Word z) { return swap_digits<3, 2>(swap_digits<2, 1>(swap_digits<4, 3>(z))); }
Word to_z_order(Word block) {
  return swap_digits<4, 3>(swap_digits<2, 1>(swap_digits<3, 2>(block)));
}

// Moves bit k to bit 2k.
Word spread(Word value) {
  value = (value | value << 16) & kEvenQuarters;
  value = (value | value << 8) & kEvenBytes;
  value = (value | value << 4) & kEvenNibbles;
  value = (value | value << 2) & kEvenPairs;
  return (value | value << 1) & kEvenBits;
}

Word read_block(const KacheTree& tree, int64_t& next) {
  Word z = 0;
  for (unsigned quarters = tree.signature(next++); quarters != 0; quarters &= quarters - 1) {
    z |= Word(read_quarter(tree, next, true)) << kQuarterCells * __builtin_ctz(quarters);
  }
  return from_z_order(z);
}

}  // namespace

bool write_block(BitWriter& out, Word block) {
  if (block == 0) return false;
  const Word z = to_z_order(block);
  return write_node(out, [&](int quarter) {
    const unsigned cells = z >> kQuarterCells * quarter & kQuarterMask;
    return cells != 0 && write_quarter(out, cells);
  });
}

BitWriter tree_of_cells(const Team& team, Span<Index> rows, Span<Index> columns, int height) {
  struct Block {
    Word code, cells;
  };
  std::vector<Block> blocks;
  for (int64_t k = 0; k < rows.size(); ++k) {
    const Word code = spread(rows[k] / kBlockSide) << 1 | spread(columns[k] / kBlockSide);
    if (blocks.empty() || blocks.back().code != code) blocks.push_back({code, 0});
    blocks.back().cells |= Word(1) << (rows[k] % kBlockSide * kBlockSide + columns[k] % kBlockSide);
  }
  std::sort(blocks.begin(), blocks.end(), [&](const Block& a, const Block& b) {
    team.poll();
    return a.code < b.code;
  });
  size_t kept = 0;
  for (const Block& block : blocks) {
    if (kept == 0 || blocks[kept - 1].code != block.code) blocks[kept++] = block;
    blocks[kept - 1].cells |= block.cells;
  }
  BitWriter out;
  write_above(out, height, kBlockLevel, blocks.data(), blocks.data() + kept,
              [&](const Block& block) { return write_block(out, block.cells); });
  return out;
}

BlockTree::BlockTree(const Team& team, const KacheTree& tree, int height) {
  int64_t next = 0;
  if (tree.nodes > 0) root_ = read(team, tree, next, height);
  nodes_.shrink_to_fit();
  blocks_.shrink_to_fit();
}

Index BlockTree::read(const Team& team, const KacheTree& tree, int64_t& next, int level) {
  if (level == kBlockLevel) {
    blocks_.push_back(read_block(tree, next));
    return as_count(blocks_.size() - 1);
  }
  team.poll();
  const unsigned signature = level > tree.height ? 1 : tree.signature(next++);
  std::array<Index, 4> children;
  for (int quadrant = 0; quadrant < 4; ++quadrant) {
    children[quadrant] = has_bit(signature, quadrant) ? read(team, tree, next, level - 1) : kNone;
  }
  nodes_.push_back(children);
  return as_count(nodes_.size() - 1);
}

}  // namespace cbm
