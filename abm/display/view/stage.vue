<template>
  <div class="abm-stage">
    <div class="abm-picture">
      <img :src="image" :alt="summary" draggable="false" @mousedown="pick" />
      <p id="abm-summary">{{ summary }}</p>
      <p v-for="note in notes" class="abm-note">{{ note }}</p>
    </div>
    <div id="abm-life">
      <template v-if="life">
        <h2>{{ life[0] }}</h2>
        <p>{{ life[1] }}</p>
        <ol><li v-for="event in life[2].slice().reverse()"><time>{{ event[0] }}</time> <span>{{ event[1] }}</span></li></ol>
      </template>
      <p v-else>Click a mark to follow that individual's life.</p>
    </div>
  </div>
</template>
<script>
module.exports = {
  methods: {
    pick(event) {
      const box = event.target.getBoundingClientRect()
      this.select([(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height])
    },
  },
}
</script>
